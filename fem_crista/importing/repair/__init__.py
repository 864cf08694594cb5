"""Operations that mend a mesh of flat triangles: its defects, holes, orientation and extent."""
