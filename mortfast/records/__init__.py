"""Death records to counts: formats, byte sources, counting and the audit."""
