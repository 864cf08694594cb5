"""What `fem-crista mesh` tells, draws and writes about a mesh or a segmentation."""
