"""Amplitude and phase against the frequency of the drive."""
