"""Reading and writing files.

- `storage` writes atomically and checks format versions. `checkpoints` does so for Lightning.
- `particle_files` reads and writes clouds. `text` parses tables, with `text_rows` and
  `text_header`. `columns` matches the columns of several clouds by name.
"""
