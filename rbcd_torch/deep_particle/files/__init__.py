"""Reading and writing files.

- `storage` writes atomically and checks format versions. `checkpoints` does so for Lightning.
- `particle_files` reads and writes clouds. `text` parses tables, with `text_rows`,
  `text_header` and `text_numbers`. `columns` finds and matches columns by name.
"""
