// Twenty GETs at once, on one connection to the host that is named. It prints each status.
import { once } from 'node:events';
import http2 from 'node:http2';

const session = http2.connect(`https://${process.argv[2]}`);
async function get(_, number) {
  const [head] = await once(session.request({ ':path': `/${number}` }).resume(), 'response');
  console.log(head[':status']);
}
await Promise.all(Array.from({ length: 20 }, get));
process.exit();
