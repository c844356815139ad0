"""Files in and out, and every change of frame. Private, but for the names in an ``__all__``."""
