"""Files and cells become a typed table. Nothing here knows roles or torch."""
