"""A case's solutes, protein states and reactions as a network. It needs no mesh and no FEniCS."""
