// Follows a running experiment, and loads its results when it ends.
const bar = document.querySelector("progress[data-source]");

async function follow() {
  try {
    const now = await (await fetch(bar.dataset.source)).json();
    if (!now.running) return location.reload();
    bar.value = now.done;
    document.getElementById("counts").textContent =
      `${now.done} of ${now.total} tasks done, ${now.failed} failed, on ${now.live_workers} of ${now.workers} workers`;
  } catch {
    document.getElementById("counts").textContent = "The server doesn't answer.";
  }
  setTimeout(follow, 1000);
}

if (bar) follow();
