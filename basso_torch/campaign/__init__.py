"""Ask and tell: reading what is told, matching it to rows, requests, corrections and revisions."""
