"""What the water does to a survey: sound-speed casts and the tide."""
