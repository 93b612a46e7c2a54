"""Tables, model files and study files in; results out."""
