"""Video: reading it, encoding it in layers or streams, and recording and scoring what arrives."""
