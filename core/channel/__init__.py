"""The laws of a fade: models, a recording, and a physical link."""
