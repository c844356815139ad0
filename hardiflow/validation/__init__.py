"""The papers' experiments, rerun beside their published figures. Private."""
