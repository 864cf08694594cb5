"""Lists of particles from tomograms, placed on the membrane and checked against it.

The *reference* is the average structure to which subtomogram averaging aligns each particle. A
*sheet* is a stretch of membrane, and a particle's *foot* is the point of its own sheet under it.
"""
