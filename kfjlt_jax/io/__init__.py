"""Files.

For `save` and `load`, `files` handles the archive, `records` its contents and `writing` the disk.
For `read_tns`, `text` gives the lines, `table` their numbers and `tns` the tensor.
"""
