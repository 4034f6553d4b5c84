// Answers as GitHub's published descriptions say: REST with their examples, and GraphQL with made-up
// values of the schema's types. Reads a request on each line, and writes [status, body].
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { createInterface } from "node:readline";

const modules = process.argv[1];
const graphql = createRequire(`${modules}/`)("graphql");
const read = (file) => JSON.parse(readFileSync(`${modules}/@octokit/${file}`));
const rest = read("openapi/generated/api.github.com.json");
const described = read("graphql-schema/schema.json");
const schema = graphql.buildClientSchema(described.data ?? described, { assumeValid: true });

const follow = (item) =>
  item?.$ref ? follow(item.$ref.split("/").slice(1).reduce((all, key) => all[key], rest)) : item;

// The route with the fewest parameters wins. Only a ref or a label may have several segments.
const routes = Object.keys(rest.paths)
  .sort((a, b) => a.split("{").length - b.split("{").length)
  .map((path) => [
    new RegExp(`^${path.replace(/\{(ref|name)\}$/, ".+").replace(/\{[^}]+\}/g, "[^/]+")}$`),
    rest.paths[path],
  ]);

function answerRest(method, path) {
  const [, route] = routes.find(([pattern, route]) => route[method] && pattern.test(path)) ?? [];
  if (!route) return [404, { message: "Not Found" }];
  const [status, reply] = Object.entries(route[method].responses).find(([code]) => code < 400);
  const json = follow(reply).content?.["application/json"];
  const example = json ? (follow(Object.values(json.examples ?? {})[0])?.value ?? {}) : null;
  // An example leaves a file's content out.
  return [Number(status), example?.encoding === "base64" ? { ...example, content: "aGk=" } : example];
}

const values = {
  hasIssuesEnabled: true,
  headRefName: "topic/x",
  login: "octocat",
  mergeStateStatus: "CLEAN",
  name: "bug",
  parent: null,
  state: "OPEN",
  url: "https://github.com/octocat/site/issues/1",
  viewerPermission: "WRITE",
};

function madeUp(type, name) {
  const inner = graphql.getNullableType(type);
  if (graphql.isListType(inner)) return [madeUp(inner.ofType, name)];
  if (graphql.isEnumType(inner)) {
    const all = inner.getValues().map((each) => each.value);
    return [values[name], "SUCCESS", "COMPLETED"].find((value) => all.includes(value)) ?? all[0];
  }
  if (name in values) return values[name];
  if (!graphql.isLeafType(inner)) return {};
  const time = "2020-01-01T00:00:00Z";
  return { Int: 1, Float: 1, Boolean: false, DateTime: time, GitTimestamp: time }[inner] ?? "x";
}

function answerGraphql({ query, variables }) {
  return graphql.executeSync({
    schema,
    document: graphql.parse(query),
    variableValues: variables,
    fieldResolver: (_, __, ___, { fieldName, returnType }) => madeUp(returnType, fieldName),
    // The first type that the query asks about.
    typeResolver: (_, __, { fieldNodes }, type) => {
      const asked = fieldNodes[0].selectionSet.selections.map((it) => it.typeCondition?.name.value);
      const names = schema.getPossibleTypes(type).map(String);
      return [...asked, "User"].find((name) => names.includes(name)) ?? names[0];
    },
  });
}

for await (const line of createInterface({ input: process.stdin })) {
  const [method, path, body] = JSON.parse(line);
  const answer =
    path === "/graphql" ? [200, answerGraphql(JSON.parse(body))] : answerRest(method.toLowerCase(), path);
  console.log(JSON.stringify(answer));
}
