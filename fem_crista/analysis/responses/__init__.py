"""The frequency response of a case: amplitude and phase against the frequency of the drive."""
