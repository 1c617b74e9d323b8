#!/usr/bin/env node
// mock-sigstore HOST:PORT: serves @sigstore/mock's Fulcio, Rekor and timestamp authority over HTTP, and writes their
// trusted_root.json into the working folder. tools/setup/trust installs it beside that package.
//
// The package logs a request as it is and takes no RFC 3161 query, so this turns each into what a real server would.
const crypto = require('crypto');
const fs = require('fs');
const http = require('http');
const pkijs = require('pkijs');
const { fulcioHandler, initializeCA, initializeCTLog } = require('@sigstore/mock/dist/fulcio');
const { initializeTLog } = require('@sigstore/mock/dist/rekor');
const { initializeTSA } = require('@sigstore/mock/dist/timestamp');

const url = `http://${process.argv[2]}`;
const newKey = () => crypto.generateKeyPairSync('ec', { namedCurve: 'P-256' });
const sha256 = (bytes) => crypto.createHash('sha256').update(bytes);
const base64 = (view) => Buffer.from(view.buffer, view.byteOffset, view.byteLength).toString('base64');
const fromHex = (text) => Buffer.from(text, 'hex').toString('base64');

function trustedRoot(ca, ctlog, tlog, tsa) {
  const validFor = { start: '2020-01-01T00:00:00Z' };
  const log = (key) => ({
    baseUrl: url,
    hashAlgorithm: 'SHA2_256',
    logId: { keyId: sha256(key).digest('base64') },
    publicKey: { rawBytes: base64(key), keyDetails: 'PKIX_ECDSA_P256_SHA_256', validFor },
  });
  const authority = (...chain) => ({
    subject: { organization: 'sigstore.mock', commonName: 'mock' },
    uri: url,
    certChain: { certificates: chain.map((der) => ({ rawBytes: base64(der) })) },
    validFor,
  });
  return {
    mediaType: 'application/vnd.dev.sigstore.trustedroot+json;version=0.1',
    certificateAuthorities: [authority(ca.rootCertificate)],
    ctlogs: [log(ctlog.publicKey)],
    tlogs: [log(tlog.publicKey)],
    timestampAuthorities: [authority(tsa.intCertificate, tsa.rootCertificate)],
  };
}

// Rekor v1 keeps the hashes of a DSSE envelope, and not the envelope.
function canonicalV1(entry) {
  if (entry.kind !== 'dsse') return entry;
  const { envelope, verifiers } = entry.spec.proposedContent;
  const { payload, signatures } = JSON.parse(envelope);
  const hash = (bytes) => ({ algorithm: 'sha256', value: sha256(bytes).digest('hex') });
  const spec = {
    envelopeHash: hash(envelope),
    payloadHash: hash(Buffer.from(payload, 'base64')),
    signatures: [{ signature: signatures[0].sig, verifier: verifiers[0] }],
  };
  return { ...entry, spec };
}

async function logV2(tlog, { hashedRekordRequestV002: { digest, signature } }) {
  const spec = { hashedRekordV002: { data: { algorithm: 'SHA2_256', digest }, signature } };
  const [entry] = Object.values(await tlog.log({ apiVersion: '0.0.2', kind: 'hashedrekord', spec }));
  const rootHash = fromHex(entry.verification.inclusionProof.rootHash);

  // The origin of a v2 checkpoint is the log's host name alone.
  const origin = new URL(url).hostname;
  const note = `${origin}\n1\n${rootHash}\n`;
  const keyHint = Buffer.from(entry.logID, 'hex').subarray(0, 4);
  const signed = Buffer.concat([keyHint, crypto.sign('sha256', Buffer.from(note), tlog.privateKey)]);
  const checkpoint = `${note}\n\u2014 ${origin} ${signed.toString('base64')}\n`;
  return {
    logIndex: '0',
    logId: { keyId: fromHex(entry.logID) },
    kindVersion: { kind: 'hashedrekord', version: '0.0.2' },
    canonicalizedBody: entry.body,
    inclusionProof: { logIndex: '0', treeSize: '1', rootHash, hashes: [], checkpoint: { envelope: checkpoint } },
  };
}

// The package does not check that the caller holds the key.
function provesPossession({ credentials, publicKeyRequest }) {
  const claims = JSON.parse(Buffer.from(credentials.oidcIdentityToken.split('.')[1], 'base64url'));
  const proof = Buffer.from(publicKeyRequest.proofOfPossession, 'base64');
  return crypto.verify('sha256', Buffer.from(claims.email ?? claims.sub), publicKeyRequest.publicKey.content, proof);
}

async function main() {
  const ctlog = await initializeCTLog(newKey());
  const ca = await initializeCA(newKey(), ctlog);
  const tlog = await initializeTLog(url, newKey());
  const tsa = await initializeTSA(newKey());
  // Sigstore's own authority states whole seconds, and its Rust library reads nothing finer.
  tsa.getCurrentTime = () => new Date(Math.floor(Date.now() / 1000) * 1000);
  fs.writeFileSync('trusted_root.json', JSON.stringify(trustedRoot(ca, ctlog, tlog, tsa)));

  const routes = {
    '/api/v2/signingCert': async (body, headers) => {
      const bearer = { oidcIdentityToken: headers.authorization?.replace('Bearer ', '') };
      const request = { credentials: bearer, ...JSON.parse(body) };
      if (!provesPossession(request)) throw new Error('the proof of possession is wrong');
      return JSON.parse((await fulcioHandler(ca).fn(JSON.stringify(request))).response);
    },
    '/api/v1/log/entries': (body) => tlog.log(canonicalV1(JSON.parse(body))),
    '/api/v2/log/entries': (body) => logV2(tlog, JSON.parse(body)),
    '/api/v1/timestamp': (body) => {
      const { messageImprint, nonce, certReq } = pkijs.TimeStampReq.fromBER(new Uint8Array(body));
      return tsa.timestamp({
        artifactHash: Buffer.from(messageImprint.hashedMessage.valueBlock.valueHexView),
        hashAlgorithmOID: messageImprint.hashAlgorithm.algorithmId,
        nonce: nonce?.valueBlock.valueDec ?? 1,
        policyOID: '1.3.6.1.4.1.57264.2',
        certReq,
      });
    },
  };

  const server = http.createServer(async (request, response) => {
    const chunks = [];
    for await (const chunk of request) chunks.push(chunk);
    console.log(request.method, request.url);
    try {
      const result = await routes[request.url](Buffer.concat(chunks), request.headers);
      const isDer = Buffer.isBuffer(result);
      const status = request.url.endsWith('/entries') ? 201 : 200;
      // cosign finds a new entry of Rekor v1 by this header.
      if (request.url === '/api/v1/log/entries') response.setHeader('etag', Object.keys(result)[0]);
      response.writeHead(status, { 'content-type': isDer ? 'application/timestamp-reply' : 'application/json' });
      response.end(isDer ? result : JSON.stringify(result));
    } catch (error) {
      response.writeHead(400, { 'content-type': 'application/json' });
      response.end(JSON.stringify({ message: error.message }));
    }
  });
  server.listen(new URL(url).port, new URL(url).hostname);
}

main();
