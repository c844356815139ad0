"""Files in and out, and every change of frame. Private."""
