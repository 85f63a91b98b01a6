"""One reader for each format. Each returns `FileContents`, or raises `MeshFileError`."""
