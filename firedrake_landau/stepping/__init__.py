"""Time schemes and step control: arrays in, arrays out."""
