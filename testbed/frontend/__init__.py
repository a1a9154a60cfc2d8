"""All that the window needs and that is not Qt: its workers' jobs, its forms and its charts."""

__all__: list[str] = []
