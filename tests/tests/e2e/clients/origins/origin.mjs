// An origin that allows two streams on a connection. It prints each request that it processes.
import { readFileSync } from 'node:fs';
import http2 from 'node:http2';

const pem = readFileSync(process.argv[2]);
const server = http2.createSecureServer({ key: pem, cert: pem, settings: { maxConcurrentStreams: 2 } });
const refused = new Set();

server.on('stream', (stream, { ':path': path }) => {
  stream.on('error', () => {});
  if (path === '/events' || path === '/upload') {
    stream.respond();
    return stream.write('open\n');
  }
  if (path.startsWith('/refuse') && !refused.has(path)) {
    refused.add(path);
    return stream.close(http2.constants.NGHTTP2_REFUSED_STREAM);
  }
  if (path.startsWith('/goaway') && stream.id > 1) {
    return stream.session.goaway(http2.constants.NGHTTP2_NO_ERROR, stream.id - 2);
  }
  console.log(path);
  // Its GOAWAY counts this stream in.
  if (path === '/dies') return stream.session.destroy();
  stream.respond();
  stream.pipe(stream);
});
server.listen(8443, '127.0.0.1', () => console.log('listening'));
