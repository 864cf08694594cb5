"""What follows from how sheets face one another: their sides, and double walls."""
