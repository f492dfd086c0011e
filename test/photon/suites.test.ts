import { receiverSuite } from "../suites/receiver.ts";
import { regionCases } from "../suites/region-cases.ts";
import { sandbox } from "../support/sandbox.ts";

const box = sandbox();
await receiverSuite(box, "test/photon/adapter.ts");
await receiverSuite(box, "test/photon/adapter-multi.ts");
await regionCases(box, "test/photon/adapter.ts", { full: true });
