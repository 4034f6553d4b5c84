// Sends numbered requests, eight at a time on one connection, and prints each status.
import { once } from 'node:events';
import http2 from 'node:http2';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

const [host, method, count] = process.argv.slice(2);
const session = http2.connect(`https://${host}.origin.test`);
let sent = 0;

async function send() {
  while (sent < count) {
    const number = sent++;
    const request = session.request({ ':method': method, ':path': `/${host}/${method}/${number}` });
    const response = once(request, 'response');
    if (method === 'POST') {
      // nginx does not wait for a body, so some of these come after their response.
      if (number % 4 === 0) await sleep(3);
      request.end('a body');
    }
    console.log((await response)[0][':status'], await text(request));
  }
}
await Promise.all(Array.from({ length: 8 }, send));
session.close();
