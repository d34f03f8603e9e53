"""The particle system.

`flows` has the velocity fields. `simulation` runs the particle method, with the steps in
`particle_steps`.
"""
