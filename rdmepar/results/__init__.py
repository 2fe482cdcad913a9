"""The data of a run; `io` and `plots`, which read it; and `Result`, which offers them all as methods."""
