# make fuzz       the fuzzers with their full counts; KIND=pipe SEED=7 SEEDS=1 replays one case and prints its steps
.PHONY: fuzz
fuzz: setup
	SHMBUS_LONG=1 $(BUN) test test/fuzz $(if $(KIND),--test-name-pattern '^$(KIND)$$')
