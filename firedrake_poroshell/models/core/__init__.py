"""What every model is made of: fields, terms, data, materials, and the conditions that several take."""
