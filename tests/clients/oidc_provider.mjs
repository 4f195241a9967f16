// Runs oidc-provider on loopback for the tests. The argument is the JSON of
// testrig.OIDCOptions, with the port. Users sign in by name, with no password.
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import Provider from 'oidc-provider';

const options = JSON.parse(process.argv[2]);
const users = options.users ?? {};
const issuer = `http://127.0.0.1:${options.port}`;
const scopes = options.scopes ?? [];
const cookieKey = randomUUID();

function newKey() {
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  return { ...privateKey.export({ format: 'jwk' }), kid: randomUUID(), use: 'sig', alg: 'RS256' };
}

// The first key signs, and all are published.
function newProvider(keys) {
  return new Provider(issuer, {
    jwks: { keys },
    cookies: { keys: [cookieKey] },
    clients: [{
      client_id: options.client_id,
      redirect_uris: options.redirect_uris,
      ...(options.client_secret ? { client_secret: options.client_secret } : { token_endpoint_auth_method: 'none' }),
    }],
    pkce: { required: () => true },
    claims: { openid: ['sub', ...Object.values(users).flatMap(Object.keys)], profile: [], email: [] },
    conformIdTokenClaims: false,
    findAccount: (_, sub) => users[sub] && { accountId: sub, claims: () => ({ ...users[sub], sub }) },
    extraTokenClaims: (_, token) => users[token.accountId],
    features: {
      devInteractions: { enabled: false },
      resourceIndicators: {
        defaultResource: () => options.audience,
        useGrantedResource: () => true,
        getResourceServerInfo: () => ({ audience: options.audience, scope: scopes.join(' '), accessTokenFormat: 'jwt' }),
      },
    },
    // The library's own page loads fonts from the internet.
    renderError: (ctx, out) => { ctx.body = out; },
  });
}

let keys = [newKey()];
let provider = newProvider(keys);

async function signIn(req, res) {
  const { params } = await provider.interactionDetails(req, res);
  const accountId = new URLSearchParams(await text(req)).get('login');
  if (!users[accountId]) {
    res.setHeader('Content-Type', 'text/html');
    res.end('<!doctype html><title>Sign in</title><form method="post"><input name="login"><button type="submit">Sign in</button></form>');
    return;
  }
  const grant = new provider.Grant({ accountId, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  grant.addResourceScope(options.audience, params.scope);
  await provider.interactionFinished(req, res, { login: { accountId }, consent: { grantId: await grant.save() } });
}

createServer((req, res) => {
  if (req.url.startsWith('/interaction/')) {
    signIn(req, res).catch((error) => res.writeHead(400).end(String(error)));
  } else if (req.method === 'POST' && (req.url === '/test/rotate' || req.url === '/test/retire')) {
    keys = req.url === '/test/rotate' ? [newKey(), ...keys] : keys.slice(0, 1);
    provider = newProvider(keys);
    res.end();
  } else {
    provider.callback()(req, res);
  }
}).listen(options.port, '127.0.0.1');
