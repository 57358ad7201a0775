"""Images to vectors, by a published encoder or a user's own. `column.embed` is the entry point."""
