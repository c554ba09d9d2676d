"""What a paper prints of a model: its flow diagram, and the report that gathers the rest."""
