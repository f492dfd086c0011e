# make demo-bridge runs examples/two-machines. It needs nats-server.
.PHONY: demo-bridge
demo-bridge: build/libshmbus.so node_modules/.installed
	@$(BUN) examples/two-machines/main.ts
