"""The second stage of an import: from cleaned flat triangles to a surface of curved cells."""
