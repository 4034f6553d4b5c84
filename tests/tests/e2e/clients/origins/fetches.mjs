// Asks for bodies of known lengths, sixteen at a time on one connection, and says how each ended.
import http2 from 'node:http2';

const session = http2.connect('https://rude.test');
let sent = 0;

function outcome(number) {
  const length = 1 + ((number * 7919) % 2 ** (1 + (number % 18)));
  const request = session.request({ ':path': `/${number}/${length}` });
  let [status, got] = [0, 0];
  request.on('response', headers => (status = headers[':status']));
  request.on('data', piece => (got += piece.length)).on('error', () => {});
  return new Promise(resolve =>
    request.on('close', () => {
      if (request.rstCode || status === 502) return resolve('broken');
      resolve(status === 200 && got === length ? 'whole' : `${number}: ${status}, ${got} of ${length}`);
    }),
  );
}

async function send() {
  while (sent < 400) console.log(await outcome(sent++));
}
await Promise.all(Array.from({ length: 16 }, send));
session.close();
