// Reads a key set, tokens and their algorithm as JSON, and prints each token's subject.
// The argument is the folder of the package jose.

const { readFileSync } = require("node:fs");
const { createLocalJWKSet, jwtVerify } = require(process.argv[2]);

async function main() {
  const { jwks, tokens, algorithm } = JSON.parse(readFileSync(0, "utf8"));
  const keys = createLocalJWKSet(jwks);

  for (const token of tokens) {
    const { payload } = await jwtVerify(token, keys, { algorithms: [algorithm], audience: "shop" });
    console.log(payload.sub);
  }
}

main();
