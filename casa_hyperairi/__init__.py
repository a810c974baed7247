"""HyperAIRI wideband imaging as a CASA task."""
