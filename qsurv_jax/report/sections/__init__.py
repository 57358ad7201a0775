"""The parts of the page. Each turns a `Study` into panels."""
