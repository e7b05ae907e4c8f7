"""One module an encoder, each with `EncoderSettings` and `build(settings)`."""
