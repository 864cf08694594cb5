"""Surface extraction: from the labelled voxels of a segmentation to a mesh of flat triangles.

A *label* is the set of voxels that have one value. A label of the membrane itself gives its
mid-surface, and a label that fills a compartment gives its boundary. The *box* is the whole volume.
"""
