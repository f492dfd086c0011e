# make soak       ten minutes of traffic on every kind of channel, with random kills; SECONDS= changes the length
.PHONY: soak
soak: setup
	$(BUN) test/soak/soak.ts $(SECONDS)
