// The service worker for notifications.js. It handles no requests, and only focuses the board on a click.

async function focusBoard() {
  const [board] = await clients.matchAll({ type: "window", includeUncontrolled: true });
  await (board ? board.focus() : clients.openWindow("./"));
}

addEventListener("notificationclick", (event) => event.waitUntil(focusBoard()));
