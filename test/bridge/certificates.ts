import { join } from "node:path";

/** A certificate for that address, which is its own authority. */
export function certificate(dir, name, address) {
  const [cert, key] = [join(dir, `${name}.pem`), join(dir, `${name}.key`)];
  const made = Bun.spawnSync([
    ...["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-days", "2"],
    ...["-subj", `/CN=${name}`, "-addext", `subjectAltName=IP:${address}`, "-out", cert, "-keyout", key],
  ]);
  if (!made.success) throw new Error(`openssl failed: ${made.stderr}`);
  return { cert, key, config: `tls { cert_file: "${cert}", key_file: "${key}", timeout: 20 }` };
}
