"""Other tools' timing solutions, catalogues, lists and banks."""
