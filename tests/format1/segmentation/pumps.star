data_particles
loop_
_rlnCoordinateX
_rlnCoordinateY
_rlnCoordinateZ
13 13 25
25 13 13
