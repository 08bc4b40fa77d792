// Encrypts a message under the key `orders`, and decrypts it, with Node's own modules.
import { once } from "node:events";
import { request } from "node:http";
import { json } from "node:stream/consumers";

async function keyfold(path, fields) {
  const call = request({ socketPath: process.env.KEYFOLD_SOCKET, method: "POST", path }).end(JSON.stringify(fields));
  const [response] = await once(call, "response");
  const answer = await json(response);
  if (response.statusCode !== 200) throw new Error(`${answer.code}: ${answer.message}`);
  return answer;
}

const context = { tenant: "acme" };
const { ciphertext } = await keyfold("/keys/orders/encrypt", { plaintext: btoa("hello"), context });
const { plaintext } = await keyfold("/decrypt", { ciphertext, context });
console.log(atob(plaintext));
