"""What the solver, the losses and the application all need. It imports none of them."""
