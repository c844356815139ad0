"""The science, on plain arrays in world RAS millimetres. Public."""
