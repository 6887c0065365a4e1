// One decision and its reward, from a server: node choose.mjs
const url = process.env.BANDIT_URL ?? "http://127.0.0.1:7700";

async function post(name, body) {
  const headers = { "Content-Type": "application/json" };
  const response = await fetch(`${url}/v1/${name}`, { method: "POST", headers, body: JSON.stringify(body) });
  if (!response.ok) throw new Error((await response.json()).error);
  return response.json();
}

const choice = await post("choose", { context: { device: "mobile", temp: 4 } });
console.log(choice.action, await post("observe", { id: choice.id, reward: 12.5 }));
