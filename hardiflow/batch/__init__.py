"""A study's run: planning, one process per participant, and the group level. Private."""
