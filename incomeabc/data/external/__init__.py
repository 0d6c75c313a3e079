"""External data: each unit's tax table and rich list, read and validated against its survey."""
