"""The tests' subprocesses find this in place of an optional part of jsonschema, which takes seconds to import."""

raise ImportError("The tests do without rfc3987_syntax.")
