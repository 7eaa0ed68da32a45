// One drone's page: its state, its position, its health report and its links.

import { createDisclosure, createElement, createHelp, createLevelTag, getElement, updateContent } from "./dom.js";
import { NO_VALUE, getHeadlineLabel, getView } from "./fleet-state.js";
import { formatIdentifier, formatTime } from "./format.js";
import { LastPosition } from "./last-position.js";

const EMPTY_DETAILS = { flight: null, link: null, metadata: [], calibration: null };
const COMPONENT_STYLES = {
  error: { className: "blocked", symbol: "✕" },
  warning: { className: "warning", symbol: "!" },
  healthy: { className: "ready", symbol: "✓" },
};
// By the value of `can_arm` or `can_run`
const MODE_STYLES = new Map([
  [true, { className: "ready", symbol: "✓", auxiliary: "can" }],
  [false, { className: "blocked", symbol: "✕", auxiliary: "cannot" }],
  [null, { className: "unknown", symbol: "?", auxiliary: "may not" }],
]);

const lastPosition = new LastPosition();
const emergencySite = new LastPosition();
getElement("summary").append(emergencySite.element, lastPosition.element);

export function renderDrone(droneId) {
  const knownView = getView(droneId);
  const view = knownView && { details: EMPTY_DETAILS, paths: [], unmet_limits: [], ...knownView };
  const heading = createElement("h2", "", droneId);
  const summary = getElement("summary").firstElementChild;
  getElement("health").hidden = !view;
  getElement("vehicle").hidden = !view?.vehicle;
  getElement("links").hidden = !view || view.paths.length === 0 || Boolean(view.outage);
  lastPosition.element.hidden = !view?.position && !view?.alarm;
  emergencySite.element.hidden = !view?.emergency_site;
  if (!view) {
    const notes = createElement("div", "notes", createNote("No drone of this name is known now."));
    updateContent(summary, createElement("header", "", heading), notes);
    return;
  }
  const verdict = createElement("span", "verdict", getHeadlineLabel(view.headline));
  const header = createElement("header", view.headline, heading, verdict);
  const notes = createElement("div", "notes", ...createReasonNotes(view), ...createStatusNotes(view));
  updateContent(summary, header, createFacts(view), notes);
  lastPosition.render(view.position, view.ages.position);
  if (view.emergency_site) emergencySite.render(view.emergency_site);
  updateContent(getElement("links").lastElementChild, ...view.paths.map(createPath));
  updateContent(getElement("health").lastElementChild, ...createHealthReport(view));
  if (view.vehicle) updateContent(getElement("vehicle").lastElementChild, ...createVehicleReport(view));
}

function createVehicleReport({ vehicle, unmet_limits: unmetLimits }) {
  const staleHint = vehicle.is_stale && createHint("These are the last known values.");
  return [
    createElement("div", "notes", staleHint, ...unmetLimits.map((reason) => createNote(reason, true))),
    createElement("dl", "facts", ...vehicle.facts.map((fact) => createFact(...fact))),
  ];
}

function createFact(label, value, isBad) {
  return createElement("div", "", createElement("dt", "", label), createElement("dd", isBad ? "low" : "", value));
}

function createNote(text, isBad) {
  return createElement("p", isBad ? "note bad" : "note", text);
}

function createHint(...texts) {
  return createElement("p", "hint", ...texts);
}

function createFacts(view) {
  const { flight, link } = view.outage ? EMPTY_DETAILS : view.details;
  const lostCount = link?.counters.lost;
  return createElement(
    "dl",
    "facts",
    createFact("Mode", view.mode),
    ...(flight ? createModeFacts(view, flight) : []),
    createFact("Battery", view.battery),
    createFact("Link", view.outage || view.is_online ? view.link : "down", view.is_link_poor),
    createFact("Events lost", String(lostCount ?? NO_VALUE), lostCount > 0),
    flight?.armed_at && createFact("Armed at", formatTime(flight.armed_at)),
  );
}

function createModeFacts(view, { activity, mode, intended_mode: intendedMode }) {
  const facts = [];
  if (activity && view.mode !== NO_VALUE) facts.push(createFact("Activity", formatIdentifier(activity)));
  if (intendedMode && intendedMode !== mode) {
    facts.push(createFact("Asked for", view.health?.mode_labels[intendedMode] ?? formatIdentifier(intendedMode)));
  }
  return facts;
}

// Omits reasons that the health panel or a metadata note shows, except for the first reason of an alarm.
function createReasonNotes({ alarm, reasons, outage, health, details, ages }) {
  if (outage) return (alarm ? reasons : [outage]).map((text) => createNote(text, alarm));
  const problemMessages = new Set(health?.problems.map((problem) => problem.message));
  const metadataError = details.metadata.find((metadata) => metadata.state === "failed")?.error;
  const isShownElsewhere = (reason) => problemMessages.has(reason) || (metadataError && reason.endsWith(metadataError));
  const texts = reasons.filter((reason, index) => (alarm && index === 0) || !isShownElsewhere(reason));
  if (ages.offline) texts.push(ages.offline);
  return texts.map((text) => createNote(text, alarm));
}

function createStatusNotes(view) {
  if (view.outage) return [];
  const { flight, link, metadata, calibration } = view.details;
  return [
    view.mission && createNote(view.mission),
    flight?.failsafe && createFailsafeHint(flight),
    flight?.refusal &&
      createHint(`Refused to arm at ${formatTime(flight.refusal.timestamp)}: ${flight.refusal.reasons[0]}`),
    view.replay && createHint("A replayed log, not a live vehicle."),
    view.is_online && link?.answering === false && createNote("It does not answer our requests", true),
    ...metadata.map((state) => createMetadataNote(state, link.component_id, view.is_online)),
    calibration && createCalibrationNote(calibration),
  ];
}

function createFailsafeHint({ since, message }) {
  return createHint(since && `Since ${formatTime(since)}. `, message && `The vehicle said: ${message}`);
}

// `fraction` is null if the progress is unknown.
function createProgressBar(label, fraction) {
  const bar = createElement("progress");
  if (fraction === null) return createElement("label", "meter", label, bar);
  bar.value = fraction;
  return createElement("label", "meter", `${label}: ${Math.round(fraction * 100)}%`, bar);
}

function createMetadataNote({ state, component_id: componentId, progress, error }, autopilotComponentId, isOnline) {
  const subject = componentId === autopilotComponentId ? "Metadata" : `Metadata of component ${componentId}`;
  if (state === "failed") return createNote(`${subject} failed: ${error}`, true);
  return state === "fetching" && isOnline ? createProgressBar(`${subject} download`, progress) : null;
}

function createCalibrationNote({ type: sensors, progress, sides_left: sidesLeft, next_action: nextAction, result }) {
  const subject = sensors.length > 0 ? `Calibration (${sensors.join(", ")})` : "Calibration";
  if (result) return createNote(`${subject}: ${result}`, result !== "success");
  const steps = [];
  if (nextAction) steps.push(`Next: ${formatIdentifier(nextAction)}.`);
  if (sidesLeft.length > 0) steps.push(`Sides left: ${sidesLeft.map(formatIdentifier).join(", ")}.`);
  return createElement("div", "", createProgressBar(subject, progress / 100), createHint(steps.join(" ")));
}

function createHealthReport({ health, details, is_online: isOnline, outage }) {
  if (!outage && isOnline && health && !health.stale) {
    const mode = details.flight?.armed ? details.flight.mode : health.mode;
    return [
      ...createProblemSections(health.problems, mode),
      ...createModeChips(health),
      health.modes_note && createHint(health.modes_note),
      ...createComponentChips(health),
    ];
  }
  const lastProblems = health?.problems ?? [];
  return [createHint("There is no current report."), createCollapsedProblems("Last known problems", lastProblems)];
}

function createProblemSections(problems, mode) {
  const affectsMode = ({ modes }) => modes.length === 0 || modes.includes(mode);
  const modeProblems = problems.filter(affectsMode);
  const otherProblems = problems.filter((problem) => !affectsMode(problem));
  return [
    modeProblems.length > 0 ? createProblemList(modeProblems) : createHint("No problem is reported for this mode."),
    createCollapsedProblems("Problems in other modes", otherProblems),
  ];
}

function createCollapsedProblems(title, problems) {
  if (problems.length === 0) return null;
  return createDisclosure(title, [`${title} (${problems.length})`], createProblemList(problems));
}

function createProblemList(problems) {
  return createElement("ul", "problems", ...problems.map(createProblemItem));
}

function createProblemItem(problem) {
  const heading = [createLevelTag(problem.level), createElement("span", "message", problem.message)];
  const help = createHelp(problem);
  const key = `problem ${problem.name} ${problem.component}`;
  return createElement(
    "li",
    "",
    help ? createDisclosure(key, heading, help) : createElement("div", "plain", ...heading),
  );
}

// `description` is the tooltip, and replaces the symbol for screen readers.
function createChip({ className, symbol }, label, description) {
  const icon = createElement("b", "", symbol);
  icon.setAttribute("aria-hidden", "true");
  const accessibleText = createElement("span", "visually-hidden", `: ${description}`);
  const chip = createElement("li", `chip ${className}`, icon, label, accessibleText);
  chip.title = description;
  return chip;
}

function getComponentStatus({ error, warning, present }) {
  if (error) return "error";
  if (warning) return "warning";
  return present ? "healthy" : null;
}

function createComponentChips({ components, component_labels: labels }) {
  const chips = [];
  for (const [status, style] of Object.entries(COMPONENT_STYLES)) {
    const names = Object.keys(components).filter((name) => getComponentStatus(components[name]) === status);
    chips.push(...names.map((name) => createChip(style, labels[name] ?? formatIdentifier(name), status)));
  }
  if (chips.length === 0) return [];
  return [createElement("h3", "", "Components"), createElement("ul", "chips", ...chips)];
}

// A mode without a label is an unused slot.
function createModeChips({ modes, mode_labels: labels, armed }) {
  const names = Object.keys(modes).filter((name) => name in labels);
  if (names.length === 0) return [];
  const verb = armed ? "fly" : "arm";
  const getVerdict = (name) => (armed ? modes[name].can_run : modes[name].can_arm);
  const chips = names.map((name) => {
    const style = MODE_STYLES.get(getVerdict(name));
    return createChip(style, labels[name], `${style.auxiliary} ${verb}`);
  });
  const heading = `Can ${verb} in ${names.filter(getVerdict).length} of ${names.length} modes`;
  return [createElement("h3", "", heading), createElement("ul", "chips modes", ...chips)];
}

function createPath({ link, peer, facts }) {
  const heading = createElement("p", "", createElement("b", "", link), peer && ` from ${peer}`);
  const factList = createElement("dl", "facts", ...facts.map((fact) => createFact(...fact)));
  return createElement("div", "path", heading, factList);
}
