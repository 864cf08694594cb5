"""Lipids and proteins that bend the membrane, and the Gaussian rigidity that they change."""
