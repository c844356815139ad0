"""Masking, denoising and correction of the raw images."""
