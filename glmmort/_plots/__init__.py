"""Drawing. These modules take frames and arrays, and know no model."""
