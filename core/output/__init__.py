"""What every layer writes for its users: charts, and files that are whole or absent."""
