"""The three discrete models, which runs and analyses use through `interface.Model`."""
